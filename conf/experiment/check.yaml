# @package _global_
experiment: check
