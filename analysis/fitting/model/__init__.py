"""The model that is fitted: parameters, pattern shapes, noise laws and the likelihood."""
