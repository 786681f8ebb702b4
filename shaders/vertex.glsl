// What all vertex shaders share: the block arrives as an instance, and goes on to the fragments.

#define BLOCK(index, name) layout(location = index) in vec4 name; flat out vec4 block_##name;
#include "block.glsl"
#undef BLOCK
#include "geometry.glsl"

uniform vec2 target_size;

// Which corner of its quad this vertex is.
vec2 corner() {
    return vec2(gl_VertexID & 1, (gl_VertexID >> 1) & 1);
}

// The pixel of `box` that this vertex's quad stands for. Surplus quads fall below the box.
vec2 own_pixel(vec4 box) {
    int quad = gl_VertexID >> 2;
    int width = max(int(box.z - box.x), 1);
    return box.xy + vec2(quad % width, quad / width);
}

void emit(vec2 position) {
    gl_Position = vec4(2.0 * position / target_size - 1.0, 0.0, 1.0);
#define BLOCK(index, name) block_##name = name;
#include "block.glsl"
#undef BLOCK
}
