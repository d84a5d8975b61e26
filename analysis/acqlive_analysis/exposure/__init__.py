"""How well a camera frame is exposed: its histogram and SNR, advice, and the search for gain and offset."""
