"""The searches behind `optimize` and `plan`: `siting` chooses what to build, and `sizing` its buffers.

Both work on other seeds than the study's own, which are kept for judging the result.
"""
