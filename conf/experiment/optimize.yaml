# @package _global_
experiment: optimize
