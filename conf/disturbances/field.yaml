# The default script, and QKD devices that fail.
name: field
