"""What the mean field does: attractors, saddles, and the threshold of invasion."""
