"""The paper's sections III and IV. Start with `buffer`; docs/model.md leads from equation to function."""
