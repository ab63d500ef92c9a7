"""Where the nodes go: one class for each kind of grid."""
