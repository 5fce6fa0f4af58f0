"""Maps, beams, spectra and the HDF5 store."""
