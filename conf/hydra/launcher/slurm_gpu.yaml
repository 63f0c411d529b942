# As slurm, with a GPU for each job. Needs the slurm and cuda extras.
defaults:
  - slurm
  - _self_

gres: gpu:1
mem_gb: 16
