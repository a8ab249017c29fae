"""Black prices, implied vols, Fourier pricers and solvers."""
