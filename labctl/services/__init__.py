"""Bluesky's own services: Tiled for shared data, and the queue server. Each needs its extra."""
