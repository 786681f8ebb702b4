// The rasteriser only samples points, so the exact overlap is computed here. Blending sums the results.

#include "fragment.glsl"

flat in vec4 value;
#if FORWARD
flat in vec2 output_pixel;
#else
flat in vec4 quad_x;
flat in vec4 quad_y;
#endif

void main() {
    load_block();
#if FORWARD
    vec4 seen = SITES == 0 ? value : vec4(value[colour_at(gl_FragCoord.xy)]);
    write(seen * overlap(footprint(floor(gl_FragCoord.xy) - anchors.xy), output_pixel));
#else
    write(value * overlap(Quad(quad_x, quad_y), floor(gl_FragCoord.xy) - anchors.zw));
#endif
}
