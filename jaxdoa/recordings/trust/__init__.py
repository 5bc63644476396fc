"""The channels' health, and the causes that compete to explain a misfit.

The faults are every swap of two channels, every reversed sign and every late channel. The innocent
causes are one coherent echo, noise that channels share, sound that an enclosure slows, and the
array's own errors of up to about 10 degrees and a few decibels. Each is weighed by how well it
fits, how many numbers it was free to choose, and how rare it is. A cure is given only if no
innocent cause has odds better than 1 to 12.

It takes two windows to name a fault. A fault lasts and an echo does not, so windows with other
directions narrow the list. While all is well, every fourth window of real samples is examined. In a
large array, only the eight sensors that fit worst are suspected.

A fault and a symmetry together can equal another fault: on a square, a late corner fits as well as
an early neighbour. The warning then names both.
"""
