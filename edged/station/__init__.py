"""The base station of Quan, Eryilmaz and Shroff: it broadcasts listed URLs, each as a Poisson process."""
