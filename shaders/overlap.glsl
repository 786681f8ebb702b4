// The exact area that a quad shares with output pixels. The four edges ride in the lanes of a vec4.
//
// Inside one row of pixels, the quad's area to the right of a vertical line is the sum, over its edges, of
// the signed area between that line and the edge. A pixel's overlap is the difference between its two sides.

struct Quad { vec4 x; vec4 y; };

// The parts of the edges that lie in one row.
struct Row { vec4 rise; vec4 left; vec4 right; vec4 per_width; };

vec4 never_zero(vec4 values) {
    return mix(values, vec4(1e-20), lessThan(abs(values), vec4(1e-20)));
}

// Positive for either winding, once multiplied by `winding`.
float winding(Quad quad) {
    return sign((quad.x.z - quad.x.x) * (quad.y.w - quad.y.y) - (quad.x.w - quad.x.y) * (quad.y.z - quad.y.x));
}

Row cut_row(Quad quad, float top) {
    vec4 run = quad.x.yzwx - quad.x;
    vec4 per_rise = 1.0 / never_zero(quad.y.yzwx - quad.y);
    vec4 start_y = clamp(quad.y, top, top + 1.0);
    vec4 end_y = start_y.yzwx;
    vec4 start_x = quad.x + run * clamp((start_y - quad.y) * per_rise, 0.0, 1.0);
    vec4 end_x = quad.x + run * clamp((end_y - quad.y) * per_rise, 0.0, 1.0);
    vec4 left = min(start_x, end_x);
    vec4 right = max(start_x, end_x);
    return Row(0.5 * (end_y - start_y), left, right, 1.0 / max(right - left, 1e-20));
}

float area_right_of(Row row, float x) {
    vec4 reach = max(row.right - x, 0.0);
    return dot(row.rise * min(reach * row.per_width, 1.0), reach + max(row.left - x, 0.0));
}

float overlap(Quad quad, vec2 pixel) {
    Row row = cut_row(Quad(quad.x - pixel.x, quad.y - pixel.y), 0.0);
    return winding(quad) * (area_right_of(row, 0.0) - area_right_of(row, 1.0));
}
