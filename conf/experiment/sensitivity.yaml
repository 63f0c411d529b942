# @package _global_
experiment: sensitivity
