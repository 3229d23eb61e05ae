"""Random samples: the stream, copulas, margins, and the paths made of them."""
