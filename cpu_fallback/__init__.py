"""The definition of each kernel, in array-API Python. Private to gpukit.

An operation takes arrays of one library, device and float width, and stays on that device.
"""
