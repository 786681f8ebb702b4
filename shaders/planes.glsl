// Reads the planes. On a mosaic the frames have one plane, and the image three.

uniform sampler2DArray source;
uniform sampler2DArray weights;

vec4 fetch(sampler2DArray planes, vec2 pixel) {
    vec4 values = vec4(0.0);
    for (int channel = 0; channel < CHANNELS; ++channel) {
        values[channel] = texelFetch(planes, ivec3(pixel, channel), 0).r;
    }
    return values;
}

// The channel that a mosaic sees at a pixel of the stack. SITES has two bits for each of its four sites.
int colour_at(vec2 pixel) {
    ivec2 site = ivec2(pixel.x, pixel.y - to_output_y.w) & 1;
    return (SITES >> (4 * site.y + 2 * site.x)) & 3;
}

// What a pixel of the stack gives to the image's channels.
vec4 frame_value(vec2 pixel) {
#if SITES
    return fetch(source, pixel).x * vec4(equal(ivec4(0, 1, 2, 3), ivec4(colour_at(pixel))));
#else
    return fetch(source, pixel);
#endif
}

// What a pixel of the image gives to the frame pixel `seer`.
vec4 image_value(vec2 pixel, vec2 seer) {
#if SITES
    return vec4(texelFetch(source, ivec3(pixel, colour_at(seer)), 0).r);
#else
    return fetch(source, pixel);
#endif
}
