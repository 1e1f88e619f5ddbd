"""The compiled CPU kernels and the C++ sources, installed as ``gpuamea_kernels``.

They have a package of their own so that a checkout's ``gpuamea/`` folder cannot hide them.
"""
