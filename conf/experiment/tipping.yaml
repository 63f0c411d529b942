# @package _global_
experiment: tipping
