"""The model that multivariate and repeated-measures Fay-Herriot share. Private.

Area i has k cells, some of which may be unobserved: yᵢ = Xᵢβ + vᵢ + eᵢ, with Cov vᵢ = G and
Cov eᵢ = Rᵢ. Areas are independent, so the covariance is block-diagonal with blocks Σᵢ = G + Rᵢ.
"""
