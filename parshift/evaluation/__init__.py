"""A result's eigenfunctions as functions of position: values, gradients and integrals."""
