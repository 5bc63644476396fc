"""Swapped, reversed and late channels: which one fault, if any, explains a recording far better."""
