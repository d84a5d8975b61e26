"""One module for each kind of image file. Each has the two functions of `series.Reader`, and interprets nothing."""
