"""The PyMC graphs. Importing one of these modules imports PyMC."""
