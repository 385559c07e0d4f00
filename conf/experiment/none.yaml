# @package _global_
# No preset, also where a run would take one by itself.
{}
