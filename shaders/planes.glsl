uniform sampler2DArray source;
uniform sampler2DArray weights;

vec4 fetch(sampler2DArray planes, vec2 pixel) {
    vec4 values = vec4(0.0);
    for (int channel = 0; channel < CHANNELS; ++channel) {
        values[channel] = texelFetch(planes, ivec3(pixel, channel), 0).r;
    }
    return values;
}
