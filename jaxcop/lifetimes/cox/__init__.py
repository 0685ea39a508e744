"""Cox margins: a free baseline hazard, fitted by partial likelihood."""
