# @package _global_
# The whole protocol, as the study's own file gives it.
