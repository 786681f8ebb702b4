"""What several formats carry beside their pixels: EXIF, GeoTIFF, OME and colour profiles."""
