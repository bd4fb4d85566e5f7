"""Where and in what pieces the loop runs. Nothing below knows of this."""
