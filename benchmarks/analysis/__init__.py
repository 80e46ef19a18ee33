"""What stored runs show: their figures, their diagnoses, and the claims that they bear on."""
