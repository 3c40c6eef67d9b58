"""Where the gases of tracked blending are held, and the streams that carry them."""
