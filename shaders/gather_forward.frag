// A x: each frame pixel sums the output pixels under its quad.

#include "fragment.glsl"

// No valid pixel spans more. It keeps an invalid one from using up llvmpipe's cap on loop steps.
uniform float longest_span;

void main() {
    load_block();
    Quad quad = footprint(floor(gl_FragCoord.xy) - anchors.xy);
    vec4 box = box_around(quad, output_box);
    vec2 size = min(box.zw - box.xy, longest_span);
    vec2 first = anchors.zw + box.xy;
    quad = Quad(quad.x - box.x, quad.y - box.y);
    vec4 sum = vec4(0.0);
    for (float y = 0.0; y < size.y; ++y) {
        Row row = cut_row(quad, y);
        float before = area_right_of(row, 0.0);
        for (float x = 0.0; x < size.x; ++x) {
            float after = area_right_of(row, x + 1.0);
            sum += (before - after) * image_value(first + vec2(x, y), gl_FragCoord.xy);
            before = after;
        }
    }
    write(winding(quad) * sum);
}
