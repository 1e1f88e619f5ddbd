"""The files that users write: problems, systems and hybridizations."""
