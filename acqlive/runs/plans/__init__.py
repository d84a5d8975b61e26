"""What a run is to take: positions, channels and times, and the files that hold them."""
