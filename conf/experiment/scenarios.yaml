# @package _global_
experiment: scenarios
