# A loss-rate table, named by qkd.file.
name: table
