"""Results for the eye: pictures, the report and the viewer."""
