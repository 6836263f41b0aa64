"""What `capastream install-grc` copies for GNU Radio Companion. capastream imports none of it."""
