// The transpose: each output pixel sums the frame pixels over it. Blending sums the blocks and frames.

#include "fragment.glsl"

void main() {
    load_block();
    vec2 pixel = floor(gl_FragCoord.xy) - anchors.zw;
    vec4 box = frame_pixels_at(pixel);
    vec4 sum = vec4(0.0);
    for (float y = box.y; y < box.w; ++y) {
        for (float x = box.x; x < box.z; ++x) {
            sum += overlap(footprint(vec2(x, y)), pixel) * frame_value(anchors.xy + vec2(x, y));
        }
    }
    write(sum);
}
