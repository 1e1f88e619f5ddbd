"""The files that users write: systems, problems and hybridization tables."""
