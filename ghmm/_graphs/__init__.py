"""The M-step of the clusters: graphs from covariances, and the selection of their edges."""
