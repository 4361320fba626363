"""What the spatial and spatio-temporal models share: simultaneously autoregressive effects."""
