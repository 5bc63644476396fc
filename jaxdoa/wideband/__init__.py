"""Signals that span many frequencies: frames, bins, and the fusion of their spectra.

Frames are Hann windows that overlap by half. Each bin gets its own subspace and noise powers, and
is steered at its signal's own frequency. Bins above the aliasing frequency are used too: an alias
moves from bin to bin, so aliases do not add up. A bin counts as far as its sensors are coherent and
the array has directivity there. One that is 40 dB below the band's loud ones is left out, as it
holds what the channels' electronics share.

Three things look like sources and are not taken for them: a faint peak straight above or below a
higher one, which is its echo; the faint second dimension that a bin's width gives every source; and
sound from everywhere, which has no delays and so seems to come from straight ahead.

A standard error is the larger of what the nulls' depths imply and what the bands' disagreement
shows. Where single frames agree on a source, their scatter may narrow its azimuth's, down to 2
degrees.
"""
