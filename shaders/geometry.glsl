// Where a block's pixels lie on the output, and back.

#include "overlap.glsl"

// A pixel's corners, in order around it.
const vec4 CORNERS_X = vec4(0.0, 1.0, 1.0, 0.0);
const vec4 CORNERS_Y = vec4(0.0, 0.0, 1.0, 1.0);

vec4 at_corners(vec4 row, Quad quad) {
    return row.x * quad.x + row.y * quad.y + row.z;
}

ivec2 lattice_texel(vec2 pixel, int corner) {
    return ivec2(anchors.xy + vec2(CORNERS_X[corner], CORNERS_Y[corner] + to_output_x.w) + pixel);
}

#if MESH
// Lattice points in fixed point. They wrap around, and their distance from the anchor is still exact.
uniform usampler2DArray mesh;
const int FRACTION_BITS = 20;
#endif
#if SHIFTS
uniform sampler2DArray shifts;
#endif

Quad footprint(vec2 pixel) {
    Quad quad = Quad(pixel.x + CORNERS_X, pixel.y + CORNERS_Y);
    vec2 followed = vec2(to_frame_y.w, to_frame_w.w);
#if MESH
    uvec2 origin = uvec2(ivec2(anchors.zw - followed)) << FRACTION_BITS;
    for (int corner = 0; corner < 4; ++corner) {
        uvec2 offset = texelFetch(mesh, ivec3(lattice_texel(pixel, corner), 0), 0).xy - origin;
        vec2 point = vec2(ivec2(offset)) / float(1 << FRACTION_BITS);
        quad.x[corner] = point.x;
        quad.y[corner] = point.y;
    }
#else
    vec4 scale = 1.0 / at_corners(to_output_w, quad);
    quad = Quad(at_corners(to_output_x, quad) * scale, at_corners(to_output_y, quad) * scale);
#endif
#if SHIFTS
    for (int corner = 0; corner < 4; ++corner) {
        ivec2 texel = lattice_texel(pixel, corner);
        quad.x[corner] += texelFetch(shifts, ivec3(texel, 0), 0).r - followed.x;
        quad.y[corner] += texelFetch(shifts, ivec3(texel, 1), 0).r - followed.y;
    }
#endif
    return quad;
}

float least(vec4 values) {
    return min(min(values.x, values.y), min(values.z, values.w));
}

// The whole pixels that a quad may touch, inside `limits`.
vec4 box_around(Quad quad, vec4 limits) {
    vec2 low = floor(vec2(least(quad.x), least(quad.y)));
    vec2 high = ceil(-vec2(least(-quad.x), least(-quad.y)));
    return clamp(vec4(low, high), limits.xyxy, limits.zwzw);
}

// The block's frame pixels that may touch an output pixel.
vec4 frame_pixels_at(vec2 pixel) {
    Quad sources = Quad(pixel.x + CORNERS_X - range.zxxz, pixel.y + CORNERS_Y - range.wwyy);
    vec4 depth = at_corners(to_frame_w, sources);
    if (least(depth) <= 0.0) {
        return frame_box;
    }
    return box_around(Quad(at_corners(to_frame_x, sources) / depth, at_corners(to_frame_y, sources) / depth), frame_box);
}
