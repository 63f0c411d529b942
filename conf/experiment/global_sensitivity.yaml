# @package _global_
experiment: global_sensitivity
