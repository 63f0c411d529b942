# The paper's model: one key buffer a site.
name: pooled
