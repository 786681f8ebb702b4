// What all fragment shaders share. Channels are planes of a texture, and share each weight.

#define BLOCK(index, name) flat in vec4 block_##name;
#include "block.glsl"
#undef BLOCK
#define BLOCK(index, name) vec4 name;
#include "block.glsl"
#undef BLOCK
#include "geometry.glsl"
#include "planes.glsl"

layout(location = 0) out float target[TARGET_CHANNELS];

void load_block() {
#define BLOCK(index, name) name = block_##name;
#include "block.glsl"
#undef BLOCK
}

void write(vec4 values) {
#if WEIGHT_CHANNELS == 1
    values *= texelFetch(weights, ivec3(gl_FragCoord.xy, 0), 0).r;
#elif WEIGHT_CHANNELS > 1
    values *= fetch(weights, gl_FragCoord.xy);
#endif
    target[0] = values.x;
#if TARGET_CHANNELS > 1
    target[1] = values.y;
#endif
#if TARGET_CHANNELS > 2
    target[2] = values.z;
#endif
#if TARGET_CHANNELS > 3
    target[3] = values.w;
#endif
}
