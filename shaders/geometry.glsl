// Where a block's pixels lie on the output, and back.

#include "overlap.glsl"

#if MESH
// Lattice points in fixed point. They wrap around, and their distance from the anchor is still exact.
uniform usampler2DArray mesh;
const int FRACTION_BITS = 20;

vec2 mesh_point(vec2 point) {
    ivec2 texel = ivec2(anchors.xy + vec2(0.0, to_output_x.w) + point);
    uvec2 offset = texelFetch(mesh, ivec3(texel, 0), 0).xy - (uvec2(anchors.zw) << FRACTION_BITS);
    return vec2(ivec2(offset)) / float(1 << FRACTION_BITS);
}

Quad footprint(vec2 pixel) {
    vec2 a = mesh_point(pixel);
    vec2 b = mesh_point(pixel + vec2(1.0, 0.0));
    vec2 c = mesh_point(pixel + vec2(1.0, 1.0));
    vec2 d = mesh_point(pixel + vec2(0.0, 1.0));
    return Quad(vec4(a.x, b.x, c.x, d.x), vec4(a.y, b.y, c.y, d.y));
}
#endif

vec4 at_corners(vec4 row, vec2 pixel) {
    return row.x * (pixel.x + vec4(0.0, 1.0, 1.0, 0.0)) + row.y * (pixel.y + vec4(0.0, 0.0, 1.0, 1.0)) + row.z;
}

#if !MESH
Quad footprint(vec2 pixel) {
    vec4 scale = 1.0 / at_corners(to_output_w, pixel);
    return Quad(at_corners(to_output_x, pixel) * scale, at_corners(to_output_y, pixel) * scale);
}
#endif

float least(vec4 values) {
    return min(min(values.x, values.y), min(values.z, values.w));
}

// The whole pixels that a padded quad may touch, inside `limits`.
vec4 box_around(Quad quad, float padding, vec4 limits) {
    vec2 low = floor(vec2(least(quad.x), least(quad.y)) - padding);
    vec2 high = ceil(padding - vec2(least(-quad.x), least(-quad.y)));
    return clamp(vec4(low, high), limits.xyxy, limits.zwzw);
}

// The block's frame pixels that may touch an output pixel.
vec4 frame_pixels_at(vec2 pixel) {
    vec4 depth = at_corners(to_frame_w, pixel);
    if (least(depth) <= 0.0) {
        return frame_box;
    }
    Quad quad = Quad(at_corners(to_frame_x, pixel) / depth, at_corners(to_frame_y, pixel) / depth);
    return box_around(quad, to_frame_x.w, frame_box);
}
