# Filtered back-projection: one linear step
name: fbp
filter: hann  # ramp, shepp-logan, cosine, hamming or hann
cutoff: 1.0  # as a share of the Nyquist frequency
chang_iterations: 1  # SPECT with a mu_map: after the first order of Chang's correction
