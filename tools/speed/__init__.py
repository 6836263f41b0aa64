"""Throughput, latency and scaling, beside other packages."""
