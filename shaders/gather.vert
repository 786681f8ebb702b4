// One quad for a whole block: its box in the frame for A x (FORWARD), else its outline on the output.

#include "vertex.glsl"

layout(location = 10) in vec4 outline_origin;
layout(location = 11) in vec4 outline_sides;

void main() {
#if FORWARD
    emit(anchors.xy + mix(frame_box.xy, frame_box.zw, corner()));
#else
    emit(anchors.zw + outline_origin.xy + corner().x * outline_sides.xy + corner().y * outline_sides.zw);
#endif
}
