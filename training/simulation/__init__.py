"""One broad simulator of grey scenes and of the noises that instruments add to them."""
