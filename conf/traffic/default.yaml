# Every message spends key on its MAC.
name: default
