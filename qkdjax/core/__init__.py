"""What every other package shares. Nothing here imports from them.

- The config: `declare` describes each key once, `config` applies and checks a user's values, and `units`
  reads values such as 15Mbit.
- Bad input: `errors` has the one error that it raises, and `limits` the sizes past which it is refused.
- Answers: `result` has what an experiment returns. `wording`, `digits`, `names` and `view` write for people.
- JAX: `compiled` keeps programs between runs, through `kept_programs`, `store` and `private_folder`.
  `precision`, `traced` and `unbounded` are small helpers.
- `linear_program` builds linear programs for SciPy.
"""
