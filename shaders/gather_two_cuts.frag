// The transpose with no loop, for an output pixel that at most one frame grid line of each direction crosses.
//
// The two lines cut the pixel into four pieces. Each piece is a fan of triangles from the lines' crossing to
// the pixel's sides, so its area is a sum of distances times lengths. Lanes hold the sides: top, bottom,
// left, right.

#include "fragment.glsl"

// On each side, the stretch of [-0.5, 0.5] where normal . point + offset is positive.
void positive_stretch(vec2 normal, float offset, out vec4 low, out vec4 high) {
    vec2 slope = never_zero(normal.xyxy).xy;
    vec4 at_middle = offset + vec4(-0.5, 0.5, -0.5, 0.5) * normal.yyxx;
    vec4 crossing = clamp(at_middle * (-1.0 / slope).xxyy, -0.5, 0.5);
    bvec4 rising = greaterThan(slope, vec2(0.0)).xxyy;
    low = mix(vec4(-0.5), crossing, rising);
    high = mix(crossing, vec4(0.5), rising);
}

void main() {
    load_block();
    vec3 centre = vec3(gl_FragCoord.xy - anchors.zw, 1.0);
    vec3 mapped = vec3(dot(to_frame_x.xyz, centre), dot(to_frame_y.xyz, centre), dot(to_frame_w.xyz, centre));
    vec2 lines = floor(mapped.xy / mapped.z + 0.5);
    vec2 offsets = mapped.xy - lines * mapped.z;
    vec2 across = to_frame_x.xy - lines.x * to_frame_w.xy;
    vec2 down = to_frame_y.xy - lines.y * to_frame_w.xy;

    vec2 crossing = vec2(across.y * offsets.y - down.y * offsets.x, down.x * offsets.x - across.x * offsets.y)
        / (across.x * down.y - across.y * down.x);
    vec4 half_distance = 0.25 + vec4(0.5, -0.5, 0.5, -0.5) * crossing.yyxx;
    vec4 right_low, right_high, below_low, below_high;
    positive_stretch(across, offsets.x, right_low, right_high);
    positive_stretch(down, offsets.y, below_low, below_high);
    float right = dot(half_distance, right_high - right_low);
    float below = dot(half_distance, below_high - below_low);
    float both = dot(half_distance, max(min(right_high, below_high) - max(right_low, below_low), 0.0));

    // The two columns and the two rows of pixels; those of other blocks are drawn with their own.
    vec4 wanted = lines.xyxy - vec4(1.0, 1.0, 0.0, 0.0);
    vec4 texel = clamp(wanted, frame_box.xyxy, frame_box.zwzw - 1.0);
    vec4 own = vec4(equal(wanted, texel));
    texel += anchors.xyxy;
    write(
        own.y * (own.x * (1.0 - right - below + both) * frame_value(texel.xy)
            + own.z * (right - both) * frame_value(texel.zy))
        + own.w * (own.x * (below - both) * frame_value(texel.xw) + own.z * both * frame_value(texel.zw))
    );
}
