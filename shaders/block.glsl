// One block of frame pixels. Positions count pixel edges from the block's own anchors, in the frame and on
// the output, which keeps them small enough for float32. Boxes are (left, top, right, bottom).
//
// The includer defines BLOCK(location, name). operators/gl/instances.py
// fills the attributes in this order.

BLOCK(0, anchors)        // xy in the stack of frames, zw on the output
BLOCK(1, frame_box)
BLOCK(2, output_box)
BLOCK(3, to_output_x)    // rows of a homography; w is the block's extra offset in the mesh
BLOCK(4, to_output_y)
BLOCK(5, to_output_w)
BLOCK(6, to_frame_x)     // rows of its inverse; w is how far that may be off, where there is a mesh
BLOCK(7, to_frame_y)
BLOCK(8, to_frame_w)
