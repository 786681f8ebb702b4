// One quad for each source pixel, warped onto the target and padded to every pixel that it touches.
// The source is the output image for A x (FORWARD), and the frames for its transpose.

#include "vertex.glsl"
#include "planes.glsl"

flat out vec4 value;
#if FORWARD
flat out vec2 output_pixel;
#else
flat out vec4 quad_x;
flat out vec4 quad_y;
#endif

void main() {
    vec4 pixels = FORWARD == 1 ? output_box : frame_box;
    vec2 pixel = own_pixel(pixels);
    bool surplus = pixel.y >= pixels.w;
    pixel = min(pixel, pixels.zw - 1.0);
#if FORWARD
    output_pixel = pixel;
    value = fetch(source, anchors.zw + pixel);
    vec4 box = anchors.xyxy + frame_pixels_at(pixel);
#else
    Quad quad = footprint(pixel);
    quad_x = quad.x;
    quad_y = quad.y;
    value = frame_value(anchors.xy + pixel);
    vec4 box = anchors.zwzw + box_around(quad, output_box);
#endif
    // A quad with nothing to add shrinks to a point.
    emit(surplus || value == vec4(0.0) ? box.xy : mix(box.xy, box.zw, corner()));
}
